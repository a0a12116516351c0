"""What the signs between the factors of a formula mean. No factor is looked into."""
