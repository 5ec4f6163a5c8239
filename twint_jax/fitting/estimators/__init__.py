"""The estimators: which rows each fits, what it refits, and which errors it gives."""
