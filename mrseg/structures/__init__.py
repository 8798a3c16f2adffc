"""Named structures, from the tissues and a finer warp of the atlas."""
