"""The part that each column plays, and its encoding, from the schema and the settings alone."""

from dataclasses import replace
from itertools import compress

from elmix.config.tables import TableOptions
from elmix.core.text import listing, quoted
from elmix.errors import InputError
from elmix.tables.agreed.schema import NUMBERS, Field, Schema
from elmix.tables.encoding import RowEncoder
from elmix.tables.features import Feature, Target
from elmix.tables.read.limits import MAX_INPUTS
from elmix.tables.read.locale import Locale
from elmix.tables.read.names import fold
from elmix.tables.read.table import no_such_column
from elmix.tables.schema.plan import ColumnPlan, PlannedFeature, PlannedSplit, PlannedTarget
from elmix.tables.schema.planning import names_birth

_ENOUGH_DAYS = 10  # between a field's minimum and maximum, for whole days to stay together


def plan_from_schema(schema: Schema, options: TableOptions) -> ColumnPlan:
    for key in ("numbers", "categories", "dates"):
        if getattr(options, key):
            raise InputError(f"data.{key}: the schema gives each column's type, so unset this")
    targets = [_require(schema, name, "data.target") for name in options.target]
    split = _plan_split(schema, options)
    aside = [*options.target, *options.side_columns, options.site, split.group, options.weight]
    aside += [options.event, *[split.column] * (split.how == "groups" and not split.is_date)]
    aside += [_require(schema, name, "data.drop").name for name in options.drop]
    taken = [schema.find(name) for name in aside]
    features = [
        PlannedFeature(field.name, field.kind, match_case=True)
        for field in sorted(schema.fields, key=lambda field: (fold(field.name), field.name))
        if field.kind and field not in taken and not (field.unique and field.kind != "date")
    ]
    if not features:
        raise InputError(
            "data.schema: no field is left to predict from; a model reads numbers, dates, booleans,"
            " and text that has `categories`"
        )
    side = [name for name in options.side_columns if options.side is None or schema.find(name)]
    return ColumnPlan(features, _plan_target(targets, options), split, side, None, None)


def encoder_from_schema(schema: Schema, options: TableOptions) -> RowEncoder:
    """It looks at no row. Every input, and a target that is a number, lies within ±1.

    `encoder.spans` says which inputs each column has. The caller fills in the `site_names`.
    """
    plan = plan_from_schema(schema, options)
    features = [_feature(_require(schema, each.name, "data.schema")) for each in plan.features]
    scaled = [_feature(_require(schema, name, "data.target")) for name in plan.target.scaled]
    _refuse_many_inputs(features)
    centres, scales = [each.centre for each in scaled], [each.scale for each in scaled]
    target = Target(plan.target.names, centres, scales, plan.target.classes, match_case=True)
    encoder = RowEncoder(features, target, options.site, [], [], schema.reading(options), Locale())
    return replace(encoder, split=plan.split, schema=schema, clips=True)


def refuse_other_schema(schema: Schema | None, options: TableOptions, earlier: RowEncoder) -> None:
    """For `init_from`. Ranges and spellings may change, since no input's meaning does."""
    afresh = "or train afresh without init_from"
    if (schema is None) != (earlier.schema is None):
        had, remedy = ("with", "give it") if schema is None else ("without", "unset it")
        raise InputError(
            f"data.schema: the models of init_from were fitted {had} one; {remedy}, {afresh}"
        )
    if schema is None or earlier.schema is None:
        return
    plan = plan_from_schema(schema, options)
    if plan.target.names != earlier.target.names:
        raise InputError(
            f"data.target: the models of init_from predict {listing(earlier.target.names)}; name"
            f" that target, {afresh}"
        )
    used = {each.name for each in plan.features} | {*plan.target.names}
    for name in [*earlier.target.names, *(feature.name for feature in earlier.features)]:
        before = _require(earlier.schema, name, "init_from")
        now = _require(schema, name, "init_from") if name in used else None
        if now is None or (now.kind, now.labels) != (before.kind, before.labels):
            raise InputError(
                f"data.schema: the models of init_from need {quoted(name)}, with the type and the"
                f" categories that it had; put it back, {afresh}"
            )


def _refuse_many_inputs(features: list[Feature]) -> None:
    if (width := sum(feature.width for feature in features)) > MAX_INPUTS:
        raise InputError(
            f"data.schema: the fields make {width:,} inputs, and the limit is {MAX_INPUTS:,};"
            " leave out those with many categories with data.drop"
        )


def _feature(field: Field) -> Feature:
    if field.kind == "category":
        return Feature(field.name, "category", categories=[*field.labels], match_case=True)
    if field.minimum is None or field.maximum is None:
        raise InputError(
            f"data.schema: {quoted(field.name)} has no range, and no row may be asked for one;"
            " give it `constraints` with a minimum and a maximum"
        )
    span, cycles = field.maximum - field.minimum, []
    if field.kind == "date":
        shown = span > 48, span > 3 and field.type != "yearmonth", field.type == "datetime"
        cycles = list(compress(("year", "week", "day"), shown))
    centre, scale = field.minimum + span / 2, span / 2 or 1.0
    return Feature(field.name, field.kind or "number", centre, scale, not field.required, cycles)


def _require(schema: Schema, name: str, setting: str) -> Field:
    if (field := schema.find(name)) is None:
        raise no_such_column(setting, name, "the schema", (each.name for each in schema.fields))
    return field


def _plan_target(fields: list[Field], options: TableOptions) -> PlannedTarget:
    names = [field.name for field in fields]
    if not options.event and options.asks_for_classes(by_default=bool(fields[0].labels)):
        if len(fields) > 1:
            raise InputError(f"data.target: {listing(names)} are several, so none may be classes")
        if len(fields[0].labels) < 2:
            raise InputError(
                f"data.target: list the classes of {listing(names)}, at least two, as its"
                " `categories` in the schema"
            )
        return PlannedTarget(names, "labels", fields[0].labels, match_case=True)
    for field in fields:
        if field.type not in NUMBERS or field.labels:
            raise InputError(
                f"data.target: in the schema, give {quoted(field.name)} either the type number,"
                " with a range and no categories, or `categories` as the classes to predict"
            )
    return PlannedTarget(names, "numbers", event=options.event)


def _plan_split(schema: Schema, options: TableOptions) -> PlannedSplit:
    """The column of groups need not be a field: no model reads it."""
    group, how = options.group or "", "time" if options.time else options.split
    name, setting = (
        options.time or options.split_by,
        "data.time" if options.time else "data.split_by",
    )
    for key, value in (("data.group", group), (setting, name)):
        roles = [*options.target, *options.side_columns, options.site or ""]
        if value and fold(value) in map(fold, roles):
            raise InputError(
                f"{key}: {quoted(value)} already has another part; name another column"
            )
    if group and fold(group) == fold(name or ""):
        raise InputError(f"data.group: {quoted(group)} is already named in {setting}")
    if name is None:
        dated = [
            field
            for field in sorted(schema.fields, key=lambda f: (not f.required, fold(f.name)))
            if field.kind == "date" and not names_birth(field.name)
        ]
        if how == "time" and len(dated) != 1:
            raise InputError("data.split=time: name the column of dates with data.split_by")
        if how == "rows" or not dated:
            return PlannedSplit(group=group)
        field = dated[0]
    elif how == "time":
        field = _require(schema, name, setting)
    elif (found := schema.find(name)) and found.kind == "date":
        field, how = found, "time" if how == "auto" else how
    elif group:
        raise InputError("data.group: data.split_by names other groups; unset one of them")
    else:
        return PlannedSplit(group=name)
    if field.kind not in ("date", "number"):
        raise InputError(f"{setting}: in the schema, {quoted(field.name)} is no date or number")
    low, high = field.minimum, field.maximum
    is_brief = low is not None and high is not None and high - low < _ENOUGH_DAYS
    is_date = field.kind == "date"
    by_day = is_date and not (is_brief and field.type == "datetime")
    return PlannedSplit("time" if how == "time" else "groups", field.name, is_date, by_day, group)
