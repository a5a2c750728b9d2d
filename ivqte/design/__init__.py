"""The rows to use, as aligned arrays with no missing values."""
