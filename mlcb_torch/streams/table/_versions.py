"""Versions of the rules by which a table becomes inputs. A stored run keeps the one it began with.

Whatever changes the rows, inputs or targets that a file gives must be tied to a new version.

Version 1 has no free text, units or times of day, knows fewer dates, takes every quotation mark
seriously, and splits a file without column names on whatever gives the most columns.

Version 2 takes a stored pandas index for a column like any other, and knows fewer time zones.
"""

import re

READER_VERSION = 3

VERSION_1_DATE = re.compile(
    r"""
    \d{4}-\d\d-\d\d (.(?!24)\d[-+:.,\d]*(\ ?[-+][:\d]+|\ ?Z)?)?
    | (
        \d{4}[-/.]\d\d?[-/.]\d\d? | [12]\d{3}(\d{4}|[-/]\d\d|-?q[1-4])
        | \d\d?\.\ ?\d\d?\.\ ?\d{4} | \d\d\.\d\d\.\d\d | [a-z]+[-\ ]\d{4}
        | (\d\d?[-/]\d\d?[-/] | \d\d?\.?[-\ ][a-z]+\.?,?[-\ ] | [a-z]+\.?[-\ ]\d\d?,?[-\ ])
          (\d{4}|\d\d)
    ) ([\ t,]+(?!24)\d\d?:\d\d(:\d\d(\.\d+)?)?\ ?([ap]m)?\ ?(z|utc|gmt)?)?
    """,
    re.ASCII | re.IGNORECASE | re.VERBOSE,
)
"""The spellings that version 1 takes for dates."""
