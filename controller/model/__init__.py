"""What is known of a plant, the gain that controls it, and the file that keeps both."""
