"""What a fit says: predictions, scores and summaries, as functions of draws and rows."""
