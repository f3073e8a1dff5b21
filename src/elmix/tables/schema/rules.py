"""The rules of thumb that `data.rules_version`, `data_rules` and `privacy` choose between."""

from elmix.tables.scaling import LINEAR_UP_TO


class Rules:
    """A run keeps the rules that it began with, because it resumes only on the same rows."""

    def __init__(self, version: int, auto: bool, totals_only: bool) -> None:
        revised = version > 1
        self.totals_only = totals_only  # no rank gets a site's own counts, moments or values
        self.compares_sites = totals_only and revised  # for other units and codings
        self.allows_absent = totals_only and revised  # a site may lack some features
        self.knows_names = revised  # of people, contacts, orders and years, to tell identifiers by
        self.knows_odd_dates = revised  # 1.2.10 may be a version, and 202401311200 a moment
        self.knows_calendar = auto or revised  # 20240131 is a date; years are no serial numbers
        self.hashes_first = revised  # otherwise rank 0 gets the categories, and orders them by text
        self.counts_table_words = auto  # values that are rare at each site may be common overall
        self.trims_categories = auto  # to the commonest; otherwise too many are refused
        self.prefers_date_split = auto  # also by a few days, or by a column that is dropped
        self.finds_quantities = auto  # a few whole numbers that look like one are no classes
        self.finds_counts = auto and revised  # nor are those that are named like a count
        self.takes_codes = auto and revised  # plain codes count as missing, not only warned of
        self.keeps_groups = auto and version > 2  # copies, and rows of one identifier, unasked
        self.knows_times = version > 3  # durations, and time zones
        self.knows_labels = version > 3  # 4ER+ among numbers is one, and so is a 1 among blanks
        self.finds_keys = version > 3  # that repeat, by their values and by more names
        # A long tail, such as that of delays, often acts on the target in full.
        self.linear_up_to = 30.0 if auto else LINEAR_UP_TO
