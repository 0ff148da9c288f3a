"""The processes of a run beside controllers and bridge. The launcher names them, never imports."""
