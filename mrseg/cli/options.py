"""The flags that `segment`, `batch` and `bids` share, declared once."""

import functools
import inspect
import re
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any, get_args

from typer import Option

from mrseg.errors import InputError
from mrseg.settings import DETAIL_OF, Settings

Flags = Mapping[str, tuple[Any, Any]]  # each keyword's annotation and default
Decorator = Callable[[Callable[..., None]], Callable[..., None]]

Output = Annotated[Path, Option("--output", "-o", metavar="DIR", help="The folder for results.")]
Channels = Annotated[
    list[Path] | None,
    Option("--channel", metavar="IMAGE", help="Another contrast of the same head. May repeat."),
]
Mask = Annotated[
    Path | None,
    Option("--mask", metavar="MASK", help="Your own brain mask, in place of skull stripping."),
]
Exclude = Annotated[
    Path | None,
    Option("--exclude", metavar="MASK", help="Leave these voxels out of the fit and the volumes."),
]
Priors = Annotated[
    list[str] | None,
    Option("--prior", metavar="NAME=FILE", help="A class and its map. Replaces the atlas."),
]
Regions = Annotated[
    Path | None,
    Option("--regions", metavar="ATLAS", help="Tissue volumes in each label of this MNI image."),
]
Norms = Annotated[
    Path | None,
    Option(
        "--norms", metavar="FILE", help="Give centiles and a page for each person, by these norms."
    ),
]
Age = Annotated[
    str | None,
    Option(metavar="YEARS", help="The age, for --norms. With visits, the age at the first."),
]
Sex = Annotated[str | None, Option(metavar="F|M", help="The sex, for --norms.")]
Threads = Annotated[
    int | None,
    Option(
        "--threads",
        metavar="N",
        help="How many to use. By default, what OMP_NUM_THREADS and the cores allow.",
    ),
]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace a finished result.")]
AsJson = Annotated[bool, Option("--json", help="Print JSON alone on stdout, for scripts.")]
Quiet = Annotated[bool, Option("--quiet", "-q", help="Print only warnings and errors.")]
Strip = Annotated[
    bool | None,
    Option(
        "--strip/--no-strip",
        show_default=False,
        help="Strip the skull, or take the scan as stripped. By default mrseg detects which.",
    ),
]
SeriesVolume = Annotated[
    int | None, Option("--volume", metavar="N", help="Which volume of a 4-D image, from 0.")
]
Series = Annotated[
    str | None, Option("--series", metavar="N", help="Which series of a DICOM folder or zip.")
]
MaxVoxels = Annotated[int, Option("--max-voxels", metavar="N", help="Refuse larger images.")]

_FLAGS: dict[str, Any] = {
    "model": Annotated[
        str, Option(metavar="tissue|plain", help="The brain model, or a plain Gaussian mixture.")
    ],
    "k": Annotated[
        str, Option("-k", metavar="N|auto", help="How many classes. auto needs --model plain.")
    ],
    "init_means": Annotated[
        str | None,
        Option(
            metavar="A,B,...",
            help="Each class's intensity to start from. Join a class's channels with a colon.",
        ),
    ],
    "contrast": Annotated[
        str, Option(metavar="auto|t1|t2|pd|flair", help="The first image's contrast.")
    ],
    "strip": Strip,
    "bias": Annotated[bool, Option("--bias/--no-bias", help="Estimate the bias field.")],
    "atlas": Annotated[bool, Option("--atlas/--no-atlas", help="Use the atlas's priors.")],
    "denoise": Annotated[
        bool, Option("--denoise/--no-denoise", help="Filter the scan if it is noisy.")
    ],
    "smoothness": Annotated[
        float, Option(help="The weight of the Markov random field. 0 turns it off.")
    ],
    "volume": SeriesVolume,
    "max_voxels": MaxVoxels,
    "posteriors": Annotated[bool, Option("--posteriors", help="Also write the posteriors.")],
    "save_bias": Annotated[bool, Option("--save-bias", help="Also write the bias field.")],
    "figure": Annotated[bool, Option("--figure/--no-figure", help="Draw the figure.")],
    "structures": Annotated[
        bool, Option("--structures", help="Name structures, such as the hippocampus.")
    ],
    "cortex": Annotated[
        bool, Option("--cortex", help="Cortical surfaces and thickness. Implies --structures.")
    ],
    "mni": Annotated[
        bool, Option("--mni", help="Also write the maps in MNI space, and the transforms.")
    ],
    "mni_resolution": Annotated[
        int | None, Option(metavar="1|2", help="The voxels' size in MNI space. By default 1 mm.")
    ],
    "lesions": Annotated[bool, Option("--lesions", help="Find white matter lesions.")],
    "lesion_threshold": Annotated[
        float | None,
        Option(
            metavar="P",
            help=f"The least probability of a lesion. By default {Settings.lesion_threshold}.",
        ),
    ],
}


def with_flags(name: str, flags: Flags, collect: Callable[..., Any] = dict) -> Decorator:
    """Return a decorator that replaces a command's parameter `name` with these flags.

    The parameter gets what `collect` makes of the flags' values, which it takes as keywords.
    """

    def decorate(command: Callable[..., None]) -> Callable[..., None]:
        """Return the command with the flags in its signature, where typer looks for them."""
        keyword, parameters = inspect.Parameter.KEYWORD_ONLY, []
        for parameter in inspect.signature(command, eval_str=True).parameters.values():
            if parameter.name != name:
                parameters.append(parameter.replace(kind=keyword))
                continue
            for flag, (annotation, default) in flags.items():
                parameters.append(
                    inspect.Parameter(flag, keyword, default=default, annotation=annotation)
                )

        @functools.wraps(command)
        def run(**arguments: Any) -> None:
            values = {flag: arguments.pop(flag) for flag in flags}
            command(**arguments, **{name: collect(**values)})

        return with_parameters(run, parameters)

    return decorate


def with_parameters(
    function: Callable[..., None], parameters: Sequence[inspect.Parameter]
) -> Callable[..., None]:
    """Return a function of keywords, which now shows typer these parameters."""
    function.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    function.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return function


def value_type(command: Any, parameter: Any) -> type:
    """Return the type of one value of a built command's parameter, as its annotation has it.

    typer's own record of that differs between its versions.
    """
    annotation = command.callback.__annotations__[parameter.name]
    while inner := get_args(annotation):  # through Annotated, an optional value and a list
        annotation = inner[0]
    return annotation


def _settings_of(**chosen: Any) -> Settings:
    """Return the settings that these flags' values give."""
    for flag in "model", "contrast", "k":
        chosen[flag] = str(chosen[flag]).strip().lower()
    if chosen["k"].removeprefix("-").isdecimal():
        chosen["k"] = int(chosen["k"])
    if chosen["init_means"] is not None:
        chosen["init_means"] = _parse_means(chosen["init_means"])
    details = {flag: value for flag in DETAIL_OF if (value := chosen.pop(flag)) is not None}
    settings = Settings(**chosen, **details)
    settings.check_details(details)
    return settings


def _parse_means(text: str) -> list[list[float]]:
    """Return each class's values from text such as "30,80,120" or "30:200 80:100".

    Commas together with another separator are refused, since they may be decimal ones.
    """
    bare = re.sub(r"\s*([,;:])\s*", r"\1", text.strip().strip("[]").strip())
    classes = bare.split(",") if "," in bare else re.split(r"[;\s]+", bare)
    try:
        means = [[float(value) for value in each.split(":")] for each in classes]
    except ValueError:
        means = []
    if len({len(mean) for mean in means}) != 1:
        raise InputError(
            "--init-means takes an intensity for each class, as in 30,80.5,120, or for two "
            f"channels 30:220,80.5:100,120:70. It was given {text!r}."
        )
    return means


_DEFAULTS = Settings().as_dict() | dict.fromkeys(DETAIL_OF)  # None shows that none was given
with_settings = with_flags(
    "settings", {flag: (_FLAGS[flag], default) for flag, default in _DEFAULTS.items()}, _settings_of
)


def parse_priors(options: Sequence[str] | None) -> dict[str, Path]:
    priors = {}
    for option in options or ():
        name, _, file = option.partition("=")
        if not name or not file:
            raise InputError(f"--prior takes NAME=FILE, as in GM=grey.nii.gz, not {option!r}.")
        if name in priors:
            raise InputError(f"--prior names {name} twice. Give each class once.")
        priors[name] = Path(file).expanduser()
    return priors
