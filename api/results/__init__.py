"""What a fit keeps of its rows and its model, and how it predicts and prints."""
