"""Plain text and CSV, streamed.

`reader` goes through the stages. `sniffing` infers the `dialect` from the first lines, `header` interprets
the words above the rows, and `survey` makes one pass over all lines. From what they find, the `rules` choose
one of the `readings`. Dipoles under a header with `direction_names` are read by `directions` instead.
"""
