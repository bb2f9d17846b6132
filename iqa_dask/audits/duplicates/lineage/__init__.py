"""Which of two files of one picture was made from the other. `proof` decides what is waste, and `guess` advises."""
