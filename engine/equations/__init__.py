"""What is solved: the estimating equations, their scores, and their classical solutions."""
