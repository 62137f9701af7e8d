"""A folder of results as pages for people to read, which need no network and no kernel."""
