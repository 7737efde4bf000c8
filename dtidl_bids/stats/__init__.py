"""Statistics over people: a linear model at each place, and one person against a reference group.

Values are (scans, places), with NaN where one is missing. Only `profiles` and `searches` know what a tract is.
"""
