"""One module per command. Each exposes a Typer `app` and imports heavy packages only when run."""
