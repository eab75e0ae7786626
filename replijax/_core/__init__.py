"""What everything else stands on: errors, checks, parameters, statuses and the back end."""
