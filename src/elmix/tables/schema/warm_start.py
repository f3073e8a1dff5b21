"""`init_from`: new tables have to fit the encoding that an earlier run's models were trained on."""

from elmix.config.tables import ReadOptions, TableOptions
from elmix.core.cell_errors import CellError
from elmix.core.text import counted, listing, quoted
from elmix.data.messages import TargetSummary
from elmix.errors import InputError
from elmix.tables.encoding import RowEncoder
from elmix.tables.read.names import fold
from elmix.tables.schema.survey import Survey

_OR_AFRESH = "or train afresh without init_from"


def with_read_options(options: TableOptions, earlier: RowEncoder | None) -> TableOptions:
    """The earlier run's settings for reading files, wherever this run has none."""
    if earlier is None:
        return options
    unset = [key for key in ReadOptions.model_fields if not getattr(options, key)]
    kept = {key: getattr(earlier.read_options, key) for key in unset}
    # Since version 4, the rules say what the cells of an encoding's columns mean.
    before, now = earlier.read_options.rules_version, options.rules_version
    return options.model_copy(
        update=kept | {"rules_version": before if max(before, now) > 3 else now}
    )


def refuse_other_columns(survey: Survey, earlier: RowEncoder) -> None:
    options, target = survey.options, earlier.target
    if list(map(fold, options.target)) != list(map(fold, target.names)):
        raise InputError(
            f"data.target: the models of init_from predict {listing(target.names)}, not"
            f" {listing(options.target)}; name that target, {_OR_AFRESH}"
        )
    if options.task not in (None, "auto", target.kind):
        raise InputError(
            f"data.task: the models of init_from do {target.kind}; unset it, {_OR_AFRESH}"
        )
    dropped = set(map(survey.key, options.drop))
    for feature in earlier.features:
        key = survey.key(feature.name)
        need = f"the models of init_from need column {quoted(feature.name)}"
        if key in dropped:
            raise InputError(f"data.drop: {need}; keep it, {_OR_AFRESH}")
        if feature.name not in earlier.optional and (lacking := survey.files_without(key)):
            raise InputError(
                f"data.path: {need}, but {lacking[0].file} has only"
                f" {listing(lacking[0].names.values(), 40)}; add it (empty cells count as"
                f" missing), {_OR_AFRESH}"
            )


def refuse_new_classes(sites: dict[str, TargetSummary], earlier: RowEncoder) -> None:
    target = earlier.target
    key = str if target.match_case else str.casefold
    known = set(map(key, target.classes))
    for name, site in sites.items():
        if new := [label for label in site.labels if key(label) not in known]:
            raise CellError(
                f"data.target: {f'site {quoted(name)}' if name else 'the table'} has"
                f" {counted(len(new), 'new class', 'new classes')}: {listing(new)}. The models of"
                f" init_from know {listing(target.classes)}; remove those rows, {_OR_AFRESH}",
                *new,
            )


def describe_kept(survey: Survey, keys: list[str], earlier: RowEncoder) -> list[str]:
    """`keys` are the columns that could have been features."""
    lines = [
        f"init_from: kept the encoding of {listing(earlier.target.names)} and of"
        f" {counted(len(earlier.features), 'column')}, which make {counted(earlier.width, 'input')}"
    ]
    used = {survey.key(feature.name) for feature in earlier.features}
    if unused := [survey.names[key] for key in keys if key not in used]:
        lines.append(f"left out because the earlier models do not use them: {listing(unused)}")
    return lines
