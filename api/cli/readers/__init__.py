"""Reading a table from a path, however people and their programs saved it.

`files.open_table` is the way in. A `request.ColumnRequest` tells it which columns the command
needs. A text file is split into cells by `text`, the table among the cells of a text file or a
workbook is found by `sheets`, and `columns` and `dates` give each column its type. `statistical`
reads the files of Stata, SPSS and SAS, and `folder` reads a folder of Parquet files with Dask.

Anything that could be read in two ways is an error, which names the flag that settles it.
"""
