"""Text tables.

`reader.py` is the way in. `layout.py` judges from the top of the file where the numbers are, and `parser.py` parses
them. `columns.py` offers the result by column, and `series.py` and `sites.py` give it times and sites.

A *line* is numbered from 1, as in an editor. A *row* is a line of data, and counts from 0. A line splits into
*fields*, and a field's *place* counts them all from 0. A *column* counts from 0 too, but after any unnamed row labels,
so those have negative columns. In a *plain* table, such as a basis or an index set, no date or name has a meaning.
"""
