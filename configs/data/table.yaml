_target_: elmix.data.tables.source.table

path: ???               # one table, or a folder or glob with one file per site
target: ???             # the column to predict, or a list of number columns
site: null              # the column that names each row's site; sheet makes each sheet a site
group: null             # rows with one value of it stay on one side of every split; false guesses none
time: null              # the column of dates or numbers whose latest rows are the test rows
weight: null            # the column that says how much each row counts, in training and in the scores
event: null             # the column that says whether an event happened at the target, which is then a time
task: auto              # auto, regression or classification
drop: []                # columns to leave out

schema: null            # a Frictionless Table Schema that all sites have agreed on, as YAML or JSON
map: null               # this site's own names and codes for it, or a folder with a map for each site

side: null              # a table of side information, one row per site
side_columns: []        # side information: columns constant within a site, or those of data.side

heldout: null           # a table of held-out rows; null splits heldout_share off the sites
test: null              # a table of test rows; null splits test_share off the sites
test_share: 0.2
heldout_share: 0.1
refit: true             # under experiment=auto, the test rows train too, once they have been scored
split: auto             # rows, groups (whole groups at random) or time (the latest rows test)
split_by: null          # the date or group column that the split follows

replacement: false      # a table with no site column: draw each agent's rows with replacement
rows_per_agent: null    # and how many; null shares the training rows out

numbers: []             # columns to read as numbers, categories or dates, whatever they look like
categories: []
dates: []
rules_version: 4        # of the guesses at what a column holds; an older run keeps its own

columns: []             # names for files with no header
encoding: null          # of files that are not Unicode, such as cp1250
delimiter: null         # comma, semicolon, tab, space or one character
decimal: null           # point or comma, for values such as 1,234
date_order: null        # dmy, mdy or ymd, for values such as 01/02/2024
sheet: null             # of a workbook with several
missing: []             # more markers of a missing value, such as -999
not_missing: []         # usual markers that are real values here, such as NA
