"""`tardis-runc`: one module for each runc subcommand that Tardis handles."""
