"""The networks along which treatment spills over: social graphs and two-sided markets.

`base.Network` is all that the design, the estimators and the report ask of one, and `kinds` says
which kind an experiment has. No code outside this package and the reader tells the kinds apart.
"""
