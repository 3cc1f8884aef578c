# Hashes, growing strings, sorting and a fork.
use strict;
use warnings;

$| = 1;
my (%table, $text);
$table{"key$_"} = [$_, 'x' x ($_ * 7 % 300)] for 1 .. 50_000;
delete $table{"key$_"} for grep { $_ % 3 } 1 .. 50_000;
$text .= "$_=$table{$_}[1];" for sort keys %table;
$text =~ s/x{100}/y/g;
if (fork() == 0) {
    %table = ();
    print 'child ', length($text), "\n";
    exit 0;
}
wait;
print "status $? sum ", unpack('%32C*', $text), "\n";
