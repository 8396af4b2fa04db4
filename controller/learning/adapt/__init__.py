"""Following a plant that changes, from what the loop does anyway. See docs/adaptation.md."""
