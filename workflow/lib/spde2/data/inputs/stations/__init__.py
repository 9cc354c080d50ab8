"""Files of stations: each becomes a `Record` of reports, and the records are joined."""
