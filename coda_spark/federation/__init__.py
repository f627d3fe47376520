"""Sites that keep their rows: requests, replies and a site's disclosure rules. Start at lead.py and site.py."""
