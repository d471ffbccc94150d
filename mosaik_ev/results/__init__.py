"""What a run recorded: tables, figures of merit, verdict, files."""
