"""Reading results back: selections, intervals, summaries, labels and exports."""
