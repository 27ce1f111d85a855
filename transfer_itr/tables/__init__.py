"""Reading tables as people save them: file to cells, cells to a table, text to values."""
