"""ECG and beat intervals: beats and heart rate."""
