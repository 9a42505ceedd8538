"""When the rows are: dates, their parts, calendars and gaps."""
