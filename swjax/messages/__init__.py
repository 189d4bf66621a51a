"""What swjax says to its users: errors, cautions, the checks of inputs, and reports."""
