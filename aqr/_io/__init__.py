"""Files become DataFrames.

Text files, workbooks and GEO series matrices all become rows of text (`rows`), in which `layout`
finds the table and `columns` finds each column's type. So they all follow the same rules.
`tall` is a shortcut through them for long files, which `arrow_text` parses. Files with types of
their own end in `typed`.
"""
