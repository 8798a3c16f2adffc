"""Every figure and page, and the methods text. They read results, and decide nothing."""
