"""A population as a network of single counts, with whatever nothing reads summed out.

Its *nodes* are the totals of stages that next year and the surveys read, and the draws that are
read within a year. Survivors and recruits that are read only through their sum are one node.
"""
