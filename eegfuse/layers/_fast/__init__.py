"""How the layers are computed: FFTs, tiles, and the choice by backend."""
