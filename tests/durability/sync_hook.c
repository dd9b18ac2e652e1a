/* Preloaded, this hands every fsync of the process, SQLite's included, to a function that the test sets. */
int (*on_sync)(int descriptor);

int fsync(int descriptor) { return on_sync ? on_sync(descriptor) : 0; }
int fdatasync(int descriptor) { return fsync(descriptor); }
