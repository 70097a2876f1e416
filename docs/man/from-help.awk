# Turns a help text into a man page. Its parts are known by how their lines start.

function escaped(text) {
	gsub(/\\/, "\\e", text)
	gsub(/-/, "\\-", text)
	gsub(/'/, "\\(aq", text)
	gsub(/~/, "\\(ti", text)
	return text ~ /^\./ ? "\\&" text : text
}

function add(section, lines) {
	parts[section] = parts[section] lines "\n"
}

/^Usage: / { section = "synopsis"; sub(/^Usage:/, "") }
/^Examples?:/ { section = "example"; next }
/^$/ { section = ""; next }

section == "example" { add(section, escaped(substr($0, 3))); next }
section == "synopsis" { sub(/^ +/, ""); add(section, (parts[section] ? ".br\n" : "") escaped($0)); next }

# An option, which two spaces part from what it does.
/^  [^ ]/ {
	section = "options"
	split(substr($0, 3), cells, /  +/)
	add(section, ".TP\n\\fB" escaped(cells[1]) "\\fR")
	$0 = substr($0, 3 + length(cells[1]))
	sub(/^ +/, "")
	if (NF)
		add(section, escaped($0))
	next
}

section == "options" {
	sub(/^ +/, "")
	add(section, (/^[a-z, -]+(: |  )/ ? ".br\n" : "") escaped($0))
	next
}

{
	add("text", (!section && parts["text"] ? ".PP\n" : "") escaped($0))
	section = "text"
}

END {
	printf ".TH %s 1 \"\" \"thaw %s\" \"thaw manual\"\n", toupper(name), version
	printf ".SH NAME\n%s \\- %s\n", escaped(name), escaped(summary)
	printf ".SH SYNOPSIS\n%s", parts["synopsis"]
	printf ".SH EXAMPLE\n.EX\n%s.EE\n", parts["example"]
	printf ".SH DESCRIPTION\n%s", parts["text"]
	if (parts["options"])
		printf ".SH OPTIONS\n%s", parts["options"]
	printf ".SH SEE ALSO\n.BR thaw (1)\n"
}
