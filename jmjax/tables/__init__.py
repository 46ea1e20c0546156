"""Reading frames, and every input check that needs no formula."""
