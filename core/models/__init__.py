"""What given steps deliver. Five models stand behind one interface, and one table says what each honours."""
