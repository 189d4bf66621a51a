"""From a trial to the arrays that its outcomes are drawn from."""
