"""What comes from the paper of Tian, Lei and Roeder: the measures, their significance, and cell networks.

`methods/` defines aLDG and avgCSN, and `measures/` the other measures that the paper compares. The files beside them
apply a method to one group's plain arrays: to many pairs of genes, to one pair, or cell by cell.
"""
