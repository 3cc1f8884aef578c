# Reads a batch of requests, keeps a session for one in twenty, and drops the batch.
my ( @requests, %sessions );
for my $number ( 1 .. 300_000 ) {
    my ( $user, $body ) = split / /, "$number " . 'x' x 150;
    push @requests, { user => $user, body => $body };
    $sessions{$number} = uc $body if $number % 20 == 0;
}
undef @requests;
$| = 1;
print "ready\n";
<STDIN>;
