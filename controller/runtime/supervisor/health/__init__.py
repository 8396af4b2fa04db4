"""How well the loop is doing, judged from its samples. See docs/regulation.md."""
