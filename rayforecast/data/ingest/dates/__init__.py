"""From dates to periods: the frequency, the cutoff, fiscal calendars and public holidays."""
