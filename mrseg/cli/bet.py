"""mrseg bet: skull stripping with the flags and file names of FSL's BET."""

import sys
from contextlib import redirect_stderr
from typing import Annotated

from typer import Argument, Option

from mrseg.cli import terminal
from mrseg.cli.fast import unused
from mrseg.errors import InputError
from mrseg.qa.text import printable
from mrseg.warning_codes import codes_of

_TUNES = "Accepted and not used."
_REFUSED = "Refused: mrseg bet makes no meshes or surfaces."


def command(
    image: Annotated[str, Argument(help="A scan of a head.")],
    output: Annotated[str, Argument(help="The name of the stripped scan.")],
    mask: Annotated[bool, Option("-m", "--mask", help="Write _mask.")] = False,
    outline: Annotated[
        bool, Option("-o", "--outline", help="Write _overlay: the brain's outline on the scan.")
    ] = False,
    no_brain: Annotated[bool, Option("-n", "--nooutput", help="Write no stripped scan.")] = False,
    series: Annotated[
        bool, Option("-F", help="Strip all volumes with the first one's mask, and write _mask.")
    ] = False,
    neck: Annotated[bool, Option("-B", help="Write _mask. Not used otherwise.")] = False,
    fraction: Annotated[float | None, Option("-f", help=_TUNES)] = None,
    gradient: Annotated[float | None, Option("-g", help=_TUNES)] = None,
    radius: Annotated[float | None, Option("-r", "--radius", help=_TUNES)] = None,
    centre: Annotated[tuple[float, float, float] | None, Option("-c", help=_TUNES)] = None,
    threshold: Annotated[bool, Option("-t", "--threshold", help=_TUNES)] = False,
    robust: Annotated[bool, Option("-R", help=_TUNES)] = False,
    eyes: Annotated[bool, Option("-S", help=_TUNES)] = False,
    padding: Annotated[bool, Option("-Z", help=_TUNES)] = False,
    verbose: Annotated[bool, Option("-v", "--verbose", "-d", help="List the files.")] = False,
    skull: Annotated[bool, Option("-s", "--skull", help=_REFUSED)] = False,
    mesh: Annotated[bool, Option("-e", "--mesh", help=_REFUSED)] = False,
    surfaces: Annotated[bool, Option("-A", help=_REFUSED)] = False,
    t2: Annotated[str | None, Option("-A2", help=_REFUSED)] = None,
    ct: Annotated[bool, Option("--ct", help="Refused: mrseg is for MRI.")] = False,
) -> None:
    """Strip the skull, with the flags and file names of FSL's bet."""
    if ct:
        raise InputError("--ct is for CT scans, and mrseg's model is of MRI. Use a tool for CT.")
    for flag, asked in {"-s": skull, "-e": mesh, "-A": surfaces, "-A2": t2}.items():
        if asked:
            raise InputError(
                f"{flag} asks for a mesh or a surface, which mrseg cannot make. Leave it out."
            )
    switches = {"-t": threshold, "-R": robust, "-S": eyes, "-Z": padding, "-B": neck}
    tuning = {"-f": fraction, "-g": gradient, "-r": radius, "-c": centre}
    wanted = {"": not no_brain, "_mask": mask or neck or series, "_overlay": outline}
    # nipype takes any text on stderr for a failure, so only errors may go there. The imports
    # are late, here and in `fast`, because a library may warn as it loads.
    with redirect_stderr(sys.stdout):
        from mrseg.export.fsl.brain import bet_images
        from mrseg.export.fsl.files import Destination, find_image

        path, destination = find_image(image), Destination.named(output)
        suffixes = [suffix for suffix in wanted if wanted[suffix]]
        destination.check(suffixes, [path])
        images, warnings, notes = bet_images(path, all_volumes=series)
        for suffix in suffixes:
            destination.write(suffix, images[suffix], codes_of(warnings))
            if verbose:
                print(printable(str(destination.path(suffix))))
        notices = unused({**tuning, **{flag: on or None for flag, on in switches.items()}})
        terminal.remarks(warnings=warnings, notes=[*notices, *notes])
