"""The states given a whole record: exact under edges, gaps and stated noise, and their draws."""
