"""Starting, joining and watching the ranks, and the collectives between them."""
