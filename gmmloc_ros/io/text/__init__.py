"""What the text formats share: encodings, tables, stamps and YAML."""
