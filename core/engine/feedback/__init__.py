"""What the model lacks, learnt from the pairs that paths deliver."""
