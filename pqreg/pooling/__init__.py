"""`riaq` with ``penalty="ridge"``: the groups' slopes are drawn towards their mean."""
