# Writes a log, parses it into nested hashes and reports on it. Usage: perl logs.pl ROUNDS
use strict;
use warnings;

my $rounds = shift // die "usage: logs.pl ROUNDS\n";
my ( @recent, $checksum );

for my $round ( 1 .. $rounds ) {
    my $log = '';
    for my $line ( 1 .. 4000 ) {
        my $n = $round * 4000 + $line;
        $log .= sprintf "user%d /%s/page%d %d\n", $n * 7919 % 1501, 'dir' x ( 1 + $n % 17 ), $n % 97, $n % 5000;
    }

    my %visits;
    for ( split /\n/, $log ) {
        my ( $user, $path, $bytes ) = split / /;
        push @{ $visits{$user} }, { parts => [ split m{/}, $path ], bytes => $bytes };
    }

    my @report = map {
        my $user = $_;
        join ',', $user, map { uc( $_->{parts}[-1] ) . ":$_->{bytes}" } @{ $visits{$user} }
    } sort keys %visits;
    $checksum += unpack '%32C*', join "\n", @report;
    $recent[ $round % 8 ] = \%visits;
}
print "checksum $checksum\n";
