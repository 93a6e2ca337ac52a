"""The programs: flags, messages, signals and exit statuses."""
