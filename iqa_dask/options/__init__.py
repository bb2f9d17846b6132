"""How an option is declared, and the options that several commands share. Nothing here is slow to import."""
