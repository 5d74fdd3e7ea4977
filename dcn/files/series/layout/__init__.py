"""Where the rows, header, times and values of a record are, in a file that does not say."""
