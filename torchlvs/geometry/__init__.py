"""What the unlabelled pool says about which rows are alike."""
