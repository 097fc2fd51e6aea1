"""Format 1: CRIU's images and the layer's archive as plain files, each listed in the manifest."""
