"""The help, with commands and options grouped by the job that they do."""

from typing import Any

from typer.core import TyperCommand, TyperGroup

COMMAND_GROUPS = {
    "Segment scans": ("segment", "batch", "bids", "longitudinal", "mask"),
    "Check and use the results": ("report", "norms", "export", "compare"),
    "In place of FSL": ("fast", "bet"),
    "Examples of the expectation-maximisation (EM) library, not for images": ("example", "rank"),
}
# Each option is named by its longest flag. Any other is listed first, under "Options".
_OPTION_GROUPS = {
    "What to measure": "structures cortex lesions lesion-threshold mni mni-resolution regions "
    "surface-atlas",
    "Images and masks": "channel contrast series volume mask strip exclude lesion-masks max-voxels",
    "Visits": "longitudinal years same-person",
    "Centiles for age": "norms age sex pages",
    "The study's table": "participants time-column date-format age-column age-unit sex-column "
    "encoding dry-run",
    "The model (rarely needed)": "model k init-means prior atlas bias denoise smoothness",
    "Files to write": "figure posteriors save-bias",
    "Existing results": "overwrite skip-existing redo-older",
    "Running": "jobs threads scheduler timeout config",
    "Messages": "quiet json log help",
}
_FEWEST_GROUPED = 12  # a shorter list is easier to read whole


def grouped_parameters(command: Any, context: Any) -> dict[str, list[tuple[str, str]]]:
    """Return the flags and the description of a command's parameters, under their headings."""
    shown = {
        parameter: record
        for parameter in command.get_params(context)
        if (record := parameter.get_help_record(context))
    }
    groups: dict[str, list[tuple[str, str]]] = {"Arguments": [], "Options": []}
    by_flag = {}
    for parameter, record in shown.items():
        if parameter.param_type_name == "argument":
            groups["Arguments"].append(record)
        else:
            by_flag[max(parameter.opts, key=len).lstrip("-")] = record
    for heading, flags in _OPTION_GROUPS.items() if len(shown) >= _FEWEST_GROUPED else ():
        groups[heading] = [by_flag.pop(flag) for flag in flags.split() if flag in by_flag]
    groups["Options"] += by_flag.values()
    return {heading: records for heading, records in groups.items() if records}


class GroupedCommand(TyperCommand):
    """This command's help lists its options by job."""

    def format_options(self, ctx: Any, formatter: Any) -> None:
        for heading, records in grouped_parameters(self, ctx).items():
            with formatter.section(heading):
                formatter.write_dl(records)


class GroupedProgram(TyperGroup):
    """This program's help lists its commands by job."""

    def format_commands(self, ctx: Any, formatter: Any) -> None:
        width = max(map(len, self.commands), default=0)
        for heading, names in COMMAND_GROUPS.items():
            with formatter.section(heading):
                formatter.write_dl(
                    [
                        (n.ljust(width), self.commands[n].short_help)
                        for n in names
                        if n in self.commands
                    ]
                )
