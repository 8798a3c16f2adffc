def doubts_of_surfaces(fitted, atlas, is_fine):
    return ()
