"""Tables: from files to encoded rows. `read` knows one file, and `schema` joins the sites."""
